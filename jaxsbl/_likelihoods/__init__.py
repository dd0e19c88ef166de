"""What is seen of z = A x, if that is not z plus Gaussian noise.

By expectation propagation, each entry's likelihood is replaced with a Gaussian *site*. The site is fitted at its
*cavity*: what the prior and all the other entries say about its z. An engine then solves a Gaussian problem.
"""
