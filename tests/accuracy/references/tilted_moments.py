"""θ(s) with dephasing, from the equations of all normally ordered moments with weighted jumps."""

import math

import numpy as np
from flint import acb, arb, arb_poly, ctx

from references.balls import TooWide, matrix
from references.many_body import Moments, normal_order, word


class TiltedMoments(Moments):
    def _row(self, name, s, letters):
        terms = self._rate_of_change(letters).copy()
        for site, rate, occupation in self.equation.baths[name]:
            create, destroy = word([site], []), word([], [site])
            gain = arb(rate) * occupation * s.expm1()
            loss = arb(rate) * (1 + self.sign * arb(occupation)) * (-s).expm1()
            for weight, product in ((gain, destroy + letters + create), (loss, create + letters + destroy)):
                for ordered, count in normal_order(product, self.sign):
                    terms[ordered] += weight * count
        return terms

    def of_fermions(self, name, s):
        """The largest real root of the characteristic polynomial. No root lies to its right, so Newton's method
        falls to it from above."""
        words = [each for degree in range(self.equation.size + 1) for each in self._words(degree)]
        rows = [self._row(name, arb(s), each) for each in words]
        generator = matrix(np.array([[row.get(each, acb(0)) for each in words] for row in rows]))
        polynomial = arb_poly([each.real for each in generator.charpoly().coeffs()])
        slope, root = polynomial.derivative(), sum(abs(each) for each in generator.entries()).upper()
        unit = arb(2) ** (8 - ctx.prec)
        while (step := polynomial(root) / slope(root)) > (abs(root) + unit) * unit:
            root = (root - step.lower()).upper()
        for bits in range(ctx.prec, 0, -16):
            blur = (abs(root) + unit) * arb(2) ** -bits
            if polynomial(root - blur) < 0 < polynomial(root + blur):
                return arb(root, blur.upper())
        raise TooWide

    def series(self, name, order):
        """The coefficients of s, s², …"""
        return [each / math.factorial(k) for k, each in enumerate(self.cumulants(name, order), 1)]
