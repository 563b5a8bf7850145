"""Rebalancing a refined mesh."""
def assign_ranks(plex):
    return True
