"""What a released main answered on families of problems, for a rewrite to be compared with."""
