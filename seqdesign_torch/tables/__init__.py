"""CSV and numbers, as people save them."""
