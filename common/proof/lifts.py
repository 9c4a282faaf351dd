"""A lift says how much a reply must hold because of one node: nothing, the node, its subtree, or an ancestor's.

For `//patient[@id='p7']` the structure counts `id` attributes, but the query needs the patients. So each attribute
that is counted has the lift `subtree_above(1)`. Lifts are ordered, and where several apply the highest stands.
"""

Lift = int

NOT_WANTED: Lift = -1
NODE_ALONE: Lift = 0  # with the names of its ancestors, as every node comes
OWN_SUBTREE: Lift = 1  # all of it that the subject may see


def subtree_above(levels: int) -> Lift:
    """The subtree of the ancestor that is so many levels up. The parent is one."""
    return OWN_SUBTREE + levels


def lift_of_parent(child: Lift) -> Lift:
    """What a child's lift asks of its parent: to be there, or to be one level nearer to the subtree that is wanted."""
    return child - 1 if child > NODE_ALONE else child
