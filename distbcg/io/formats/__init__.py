"""One file for each format. `io/recognition.py` says what each provides."""
