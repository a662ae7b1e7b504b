"""The methods, each of which supplies a step to the coordinator."""
