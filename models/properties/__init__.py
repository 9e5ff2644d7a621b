"""What is to be proved: sets, goals and the specification."""
