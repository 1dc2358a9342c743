"""Tables of meter readings that are too large to hold as cells: read in pieces, and regrouped by meter."""
