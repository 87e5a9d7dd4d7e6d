"""The estimators and the algorithm of Bespalov and Xu, as parts that plug into ours, and their printed tables."""
