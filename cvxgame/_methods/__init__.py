"""The solution methods. Each supplies the iterates, and the coordinator runs the loop."""
