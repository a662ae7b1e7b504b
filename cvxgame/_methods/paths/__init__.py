"""For agents whose sets are flows in a network, few of whose arcs are ever used."""
