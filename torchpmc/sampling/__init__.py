"""`sample`: a policy for the trainer's loop that needs no tuning."""
