"""What route choice and traffic assignment share."""
