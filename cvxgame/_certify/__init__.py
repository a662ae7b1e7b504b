"""The certificate: a check that a point is an equilibrium, independent of the method used."""
