"""Noise powers from a spectrum analyser: their mean level, and the fringe of a phase sweep."""
