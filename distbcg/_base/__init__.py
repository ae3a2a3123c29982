"""What every folder needs: the run time, collective errors, random streams and small algebra."""
