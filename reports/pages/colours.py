"""Okabe and Ito's colours, which colour-blind readers can tell apart, and four more for long legends."""

BLUE, RED, GREEN, ORANGE, PURPLE = "#0072b2", "#d55e00", "#009e73", "#e69f00", "#cc79a7"
COLOURS = (BLUE, RED, GREEN, ORANGE, PURPLE, "#56b4e9", "#332288", "#882255", "#999933", "#555555")
INK, GREY, FAINT = "#1c2430", "#8a94a3", "#e4e8ee"
