"""Collapsed Gibbs sampling of the support, for matrices.

An *atom* is a column that is in the support, or a group of them, with its own γ. The support has a fixed number of
*slots*, its *room*, each of which holds an atom or none. The chains see correlated frames in their modes,
which fall into a few *tiers*.

In shapes, f counts dictionaries, g groups, d a group's members, c = d g columns, k slots and r = k d their members.
b counts tiers. As elsewhere, t counts frames and m rows.
"""
