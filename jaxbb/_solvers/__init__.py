"""The doors to the machine that solve one problem to the end."""
