"""Where models come from: the library, a user's file, or a function of parameters."""
