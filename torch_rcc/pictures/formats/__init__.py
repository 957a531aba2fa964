"""What each format declares and Pillow passes over. ``table.py`` says which module reads which."""
