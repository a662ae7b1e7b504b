"""The method "paths", for agents that route flow through a network and use few of its arcs."""
