"""Sites: the objects of one material at one place, and how they change."""
