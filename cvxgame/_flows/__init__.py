"""Agents whose sets are flows in a network: few of their arcs are ever used."""
