"""The testbed file: which boards there are, what they sense, and how they are set up."""
