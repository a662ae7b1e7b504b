"""Each member of a club works harder if its friends do (Ballester, Calvó-Armengol and Zenou).

The Nash efforts are (I - a G)^-1 1, for the graph's adjacency matrix G.
"""

import cvxpy as cp
import networkx as nx

import cvxgame as cg

club, a = nx.karate_club_graph(), 0.05
effort = {member: cp.Variable(nonneg=True) for member in club}

agents = []
for member, x in effort.items():
    friends = sum(effort[friend] for friend in club[member])
    agents.append(cg.Agent(x, x**2 / 2 - x - a * x * friends, name=str(member)))
game = cg.Game(agents)
