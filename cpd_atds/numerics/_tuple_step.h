/* One damped Gauss-Newton step for the diagonalizer S of a small tuple, as in `_many_steps.py`, with
 * the symbols of `_tangent.py`. It is included for real and for complex NUMBER, with CONJ to match.
 *
 * Matrices are in row order. Where one is singular, the results are NaN.
 */

#define EACH(index, count) for (Index index = 0; index < (count); index++)

/* The sum of conj(a) b. */
INLINE NUMBER NAMED(inner)(const NUMBER *a, const NUMBER *b, Index count) {
    NUMBER sum = 0;
    EACH(i, count) sum += CONJ(a[i]) * b[i];
    return sum;
}

/* Gauss-Jordan elimination with row pivots. It overwrites the matrix. */
INLINE void NAMED(invert)(NUMBER *matrix, NUMBER *inverse, Index n) {
    EACH(i, n * n) inverse[i] = i % (n + 1) == 0;
    EACH(c, n) {
        Index best = c;
        for (Index r = c + 1; r < n; r++)
            if (SQUARE(matrix[r * n + c]) > SQUARE(matrix[best * n + c])) best = r;
        NUMBER scale = CONJ(matrix[best * n + c]) / SQUARE(matrix[best * n + c]);
        EACH(j, n) {
            NUMBER own = matrix[best * n + j] * scale, other = inverse[best * n + j] * scale;
            matrix[best * n + j] = matrix[c * n + j], inverse[best * n + j] = inverse[c * n + j];
            matrix[c * n + j] = own, inverse[c * n + j] = other;
        }
        EACH(r, n) {
            NUMBER share = r == c ? 0 : matrix[r * n + c];
            EACH(j, n) {
                matrix[r * n + j] -= share * matrix[c * n + j];
                inverse[r * n + j] -= share * inverse[c * n + j];
            }
        }
    }
}

/* x becomes L^-1 x, for the first n rows of a factor whose diagonal holds the reciprocals. */
INLINE void NAMED(forward)(const NUMBER *factor, Index width, NUMBER *x, Index n) {
    EACH(r, n) {
        NUMBER sum = x[r];
        EACH(c, r) sum -= factor[r * width + c] * x[c];
        x[r] = sum * creal(factor[r * width + r]);
    }
}

/* x becomes L^-H x. */
INLINE void NAMED(backward)(const NUMBER *factor, NUMBER *x, Index n) {
    for (Index r = n - 1; r >= 0; r--) {
        x[r] *= creal(factor[r * n + r]);
        EACH(c, r) x[c] -= CONJ(factor[r * n + c]) * x[r];
    }
}

/* The lower triangle of a Hermitian matrix becomes its Cholesky factor L, as `forward` takes it. */
INLINE void NAMED(cholesky)(NUMBER *matrix, Index n) {
    EACH(c, n) {
        NUMBER *row = matrix + c * n;
        double reciprocal = 1 / sqrt(creal(row[c] - NAMED(inner)(row, row, c)));
        row[c] = reciprocal;
        for (NUMBER *later = row + n; later < matrix + n * n; later += n)
            later[c] = (later[c] - NAMED(inner)(row, later, c)) * reciprocal;
    }
}

/* Moves `basis`, and writes the squared misfit before the step and what the step promises to gain.
 * `room` has space for 2 n^4 + 2 n^3 + 10 n^2 numbers. */
VECTORIZED static void NAMED(tuple_step)(const NUMBER *tuple, Index members, Index n, NUMBER *basis,
                                         double damping, double least, double *out, NUMBER *room) {
    Index area = n * n, m = area - n;
    NUMBER *s = room, *t = s + area, *p = t + area, *q = p + area, *c = q + area, *g = c + area;
    NUMBER *rest = g + area, *slope = rest + area, *z = slope + area, *values = z + area;
    NUMBER *projectors = values + area, *mixed = projectors + n * area, *w = mixed + n * area;
    NUMBER *h = w + n * m;
    /* `s` has the unit columns as its rows. */
    EACH(j, n) {
        EACH(i, n) s[j * n + i] = basis[i * n + j];
        double scale = 1 / sqrt(creal(NAMED(inner)(s + j * n, s + j * n, n)));
        EACH(i, n) p[i * n + j] = s[j * n + i] *= scale;
    }
    NAMED(invert)(p, t, n);
    EACH(i, n) EACH(j, n) {
        p[i * n + j] = NAMED(inner)(s + i * n, s + j * n, n);
        q[j * n + i] = NAMED(inner)(t + i * n, t + j * n, n);
        c[i * n + j] = p[i * n + j] * q[j * n + i], g[i * n + j] = 0;
        EACH(e, n) projectors[e * area + i * n + j] = s[e * n + i] * t[e * n + j];
    }
    NAMED(cholesky)(c, n);

    /* The slope needs only the residuals' sums, weighted by each column of the eigenvalues. */
    double misfit = 0;
    memset(mixed, 0, n * area * sizeof(NUMBER));
    EACH(k, members) {
        EACH(e, n) values[e] = NAMED(inner)(projectors + e * area, tuple + k * area, area);
        NAMED(forward)(c, n, values, n), NAMED(backward)(c, values, n);
        memcpy(rest, tuple + k * area, area * sizeof(NUMBER));
        EACH(e, n) EACH(i, area) rest[i] -= values[e] * projectors[e * area + i];
        misfit += creal(NAMED(inner)(rest, rest, area));
        EACH(e, n) EACH(i, area) mixed[e * area + i] += CONJ(values[e]) * rest[i];
        EACH(i, n) EACH(j, n) g[i * n + j] += CONJ(values[i]) * values[j];
    }
    damping *= fmax(misfit / ((members - 1) * m), least);

    /* Entry (i, j) of Z is unknown number u, and entry (a, b) is number v. */
    Index u = 0;
    EACH(j, n) EACH(i, n) if (i != j) {
        EACH(e, n) {
            EACH(f, n) rest[f] = mixed[j * area + e * n + f] - mixed[i * area + e * n + f];
            values[e] = NAMED(inner)(t + j * n, rest, n);
            w[u * n + e] = p[e * n + i] * q[j * n + e];
        }
        z[u] = slope[u] = NAMED(inner)(s + i * n, values, n);
        NAMED(forward)(c, n, w + u * n, n);
        Index v = 0;
        EACH(b, j + 1) EACH(a, n) if (a != b && v <= u) {
            NUMBER gaps = g[j * n + b] - g[j * n + a] - g[i * n + b] + g[i * n + a];
            NUMBER overlap = p[i * n + a] * q[b * n + j] - NAMED(inner)(w + u * n, w + v * n, n);
            h[u * m + v++] = overlap * gaps;
        }
        h[u * m + u] += damping, u++;
    }
    NAMED(cholesky)(h, m);
    NAMED(forward)(h, m, z, m), NAMED(backward)(h, z, m);
    out[0] = misfit, out[1] = creal(NAMED(inner)(slope, z, m));
    EACH(j, n) EACH(e, n) {
        basis[e * n + j] = s[j * n + e];
        EACH(i, n) if (i != j) basis[e * n + j] += s[i * n + e] * z[j * (n - 1) + i - (i > j)];
    }
}

#undef EACH
