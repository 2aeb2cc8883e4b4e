"""One lower bound for all subsets together, proved by branch and bound. See docs/proof.md.

``cells`` cuts the unknown angle and direction of each subset's mode into boxes, ``dual`` bounds
the loss over such boxes, and ``tree`` decides which to cut further, and checks a saved proof.
"""
