"""The plugin under the name that an editable install of version 0.1 still gives pytest.

Without it, pytest could not start at all in such an environment once its checkout was updated.
"""

pytest_plugins = ["aoii.lab.plugin"]
