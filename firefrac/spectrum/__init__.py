"""Lower bounds of the spectrum of L: of its positive part, if L is singular."""
