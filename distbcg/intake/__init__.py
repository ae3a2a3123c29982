"""What users hand us: arguments, the options database, and what a look at A and M reveals."""
