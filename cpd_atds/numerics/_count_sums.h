/* The sums over the listed counts of a sparse tensor that a Poisson fit needs.
 *
 * Each count x has the mean m = a'z, where a is its row of one mode's factor, and z is the product
 * of its rows of the others. Each function returns 0 if a position lies outside its factor.
 */

#define GROUP 16

/* Return `call(rank)`. A loop whose length the compiler knows is several times quicker. */
#define RETURN_FOR_RANK(rank, call)                                                        \
    switch (rank) {                                                                        \
        case 1: return call(1); case 2: return call(2); case 3: return call(3);            \
        case 4: return call(4); case 5: return call(5); case 6: return call(6);            \
        case 7: return call(7); case 8: return call(8); case 9: return call(9);            \
        case 10: return call(10); case 11: return call(11); case 12: return call(12);      \
        default: return call(rank);                                                        \
    }

/* z for one entry. */
INLINE int row_product(const Counts *counts, Index rank, Index entry, Index mode, double *product) {
    for (Index r = 0; r < rank; r++) product[r] = 1;
    for (Index n = 0; n < counts->order; n++) {
        Index at = counts->coords[n * counts->entries + entry];
        if (at < 0 || at >= counts->lengths[n]) return 0;
        if (n == mode) continue;
        const double *row = counts->factors[n] + at * rank;
        for (Index r = 0; r < rank; r++) product[r] *= row[r];
    }
    return 1;
}

/* m for one entry, from its z. */
INLINE double mean_of(const Counts *counts, Index rank, Index slice, Index mode, double *product) {
    const double *own = counts->factors[mode] + slice * rank;
    double mean = 0;
    for (Index r = 0; r < rank; r++) mean += product[r] * own[r];
    return mean;
}

INLINE int means_at_rank(const Counts *counts, Index rank, double *restrict means) {
    double product[MOST_RANK];
    for (Index entry = 0; entry < counts->entries; entry++) {
        if (!row_product(counts, rank, entry, 0, product)) return 0;
        means[entry] = mean_of(counts, rank, counts->coords[entry], 0, product);
    }
    return 1;
}

VECTORIZED static int list_means(const Counts *counts, double *means) {
#define MEANS(rank) means_at_rank(counts, rank, means)
    RETURN_FOR_RANK(counts->rank, MEANS)
}

INLINE int sums_at_rank(
    const Counts *counts, Index rank, Index mode, const double *values, double least_mean,
    double *restrict sums
) {
    /* The divisions of a few entries overlap in the processor if nothing comes between them. */
    double products[GROUP][MOST_RANK], inverses[GROUP];
    const int32_t *slices = counts->coords + mode * counts->entries;
    for (Index first = 0; first < counts->entries; first += GROUP) {
        Index size = counts->entries - first < GROUP ? counts->entries - first : GROUP;
        for (Index k = 0; k < size; k++) {
            if (!row_product(counts, rank, first + k, mode, products[k])) return 0;
            double mean = mean_of(counts, rank, slices[first + k], mode, products[k]);
            inverses[k] = 1 / (mean < least_mean ? least_mean : mean);
        }
        for (Index k = 0; k < size; k++) {
            double ratio = values[first + k] * inverses[k], curvature = ratio * inverses[k];
            double *sum = sums + slices[first + k] * (rank + 1) * rank, *product = products[k];
            /* One loop for all the rows, which keeps compilers from vectorizing across them. */
            for (Index r = 0; r <= rank; r++, sum += rank) {
                double share = r < rank ? curvature * product[r] : 2 * ratio;
                for (Index q = 0; q < rank; q++) sum[q] += share * product[q];
            }
        }
    }
    return 1;
}

/* For each slice, rank + 1 rows: the sum of z z' x / m², and then that of 2 z x / m. */
VECTORIZED static int add_newton_sums(
    const Counts *counts, Index mode, const double *values, double least_mean, double *sums
) {
#define SUMS(rank) sums_at_rank(counts, rank, mode, values, least_mean, sums)
    RETURN_FOR_RANK(counts->rank, SUMS)
}
