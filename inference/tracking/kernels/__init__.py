"""The compiled loops of the tracker."""
