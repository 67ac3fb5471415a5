"""What a study found, for someone who was not there."""
