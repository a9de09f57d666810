"""Fit multinomial logistic regression to handwritten digits, and check it against scikit-learn."""

import sys

import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import train_test_split

import jaxbb


def scores(params, images):
    return images @ params["weights"] + params["biases"]


def loss(params, images, labels):
    """scikit-learn's objective with C=1. The biases go unpenalized."""
    errors = optax.softmax_cross_entropy_with_integer_labels(scores(params, images), labels)
    return errors.sum() + jnp.sum(params["weights"] ** 2) / 2


def main():
    images, labels = load_digits(return_X_y=True)
    train, test, train_labels, test_labels = train_test_split(images / 16, labels, random_state=0)

    start = {"weights": jnp.zeros((64, 10)), "biases": jnp.zeros(10)}
    solution = jaxbb.minimize(loss, start, args=(train, train_labels))
    print(solution)

    theirs = LogisticRegression(solver="newton-cholesky", tol=1e-10).fit(train, train_labels)
    gap = np.abs(solution.x["weights"] - theirs.coef_.T).max() / np.abs(theirs.coef_).max()
    accuracy = np.mean(scores(solution.x, test).argmax(axis=1) == test_labels)
    print(f"Test accuracy: {accuracy:.1%}; scikit-learn's: {theirs.score(test, test_labels):.1%}.")
    print(f"The coefficients differ from scikit-learn's by {gap:.1e} of the largest.")
    if not (solution.success and gap < 1e-3):
        sys.exit("The fit is wrong.")


if __name__ == "__main__":
    main()
