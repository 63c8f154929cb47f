"""Matching pursuit as a textbook has it. The benchmark times it too."""

import torch

from dmvc_torch.sphere import area_weights


def dense_dictionary(dictionary, rows):
    """Every atom as a row."""
    numbers = torch.arange(dictionary.forms * rows**2)
    return torch.cat([dictionary.atoms(part, rows).render(rows).flatten(1) for part in numbers.split(256)])


def slow_pursuit(picture, atoms, count):
    """The numbers and the coefficients of the atoms."""
    area = area_weights(len(picture), picture).expand_as(picture).flatten()
    residual, numbers, coefficients = picture.flatten(), [], []
    for _ in range(count):
        products = atoms @ (residual * area)
        best = int(products.abs().argmax())
        residual = residual - products[best] * atoms[best]
        numbers.append(best)
        coefficients.append(float(products[best]))
    return numbers, coefficients
