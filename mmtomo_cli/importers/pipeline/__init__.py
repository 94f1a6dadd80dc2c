"""The steps of an import or an extraction, in order. Only these put the other folders together."""
