"""One module or package for each coding method. ``coding/table.py`` lists them."""
