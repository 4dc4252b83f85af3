"""What a user does with the draws."""
