"""What iterations are made of: directions, line searches, and when to give up."""
