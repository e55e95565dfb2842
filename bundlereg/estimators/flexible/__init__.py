"""What is chosen from the data before flexible inverse logit demand is estimated, and checked afterwards."""
