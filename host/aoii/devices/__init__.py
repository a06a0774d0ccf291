"""Work on real boards: finding them, flashing them and checking them."""
