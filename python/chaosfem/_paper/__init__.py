"""The numerical results of Bespalov and Xu, and their recomputation."""
