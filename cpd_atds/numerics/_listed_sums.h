/* The sums over the listed entries of a sparse tensor that a fit needs.
 *
 * The model of an entry x is m = a'z, where a is its row of one mode's factor, and z is the product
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
INLINE int row_product(
    const Listing *listing, Index rank, Index entry, Index mode, double *product
) {
    for (Index r = 0; r < rank; r++) product[r] = 1;
    for (Index n = 0; n < listing->order; n++) {
        Index at = listing->coords[n * listing->entries + entry];
        if (at < 0 || at >= listing->lengths[n]) return 0;
        if (n == mode) continue;
        const double *row = listing->factors[n] + at * rank;
        for (Index r = 0; r < rank; r++) product[r] *= row[r];
    }
    return 1;
}

/* m for one entry, from its z. */
INLINE double mean_of(
    const Listing *listing, Index rank, Index slice, Index mode, double *product
) {
    const double *own = listing->factors[mode] + slice * rank;
    double mean = 0;
    for (Index r = 0; r < rank; r++) mean += product[r] * own[r];
    return mean;
}

INLINE int means_at_rank(const Listing *listing, Index rank, double *restrict means) {
    double product[MOST_RANK];
    for (Index entry = 0; entry < listing->entries; entry++) {
        if (!row_product(listing, rank, entry, 0, product)) return 0;
        means[entry] = mean_of(listing, rank, listing->coords[entry], 0, product);
    }
    return 1;
}

VECTORIZED static int list_means(const Listing *listing, double *means) {
#define MEANS(rank) means_at_rank(listing, rank, means)
    RETURN_FOR_RANK(listing->rank, MEANS)
}

/* Ask memory for an entry's rows before they are needed, with `sums` in place of one factor. */
INLINE void prefetch(const Listing *listing, Index rank, Index entry, Index mode, double *sums) {
#ifdef __GNUC__
    for (Index n = 0; n < listing->order; n++) {
        Index at = listing->coords[n * listing->entries + entry];
        if (at < 0 || at >= listing->lengths[n]) return;
        const double *row = (n == mode ? sums : listing->factors[n]) + at * rank;
        for (Index r = 0; r < rank; r += 8) __builtin_prefetch(row + r);
        __builtin_prefetch(row + rank - 1);
    }
#endif
}

INLINE int products_at_rank(
    const Listing *listing, Index rank, Index mode, const double *values, double *restrict sums
) {
    double product[MOST_RANK];
    const int32_t *slices = listing->coords + mode * listing->entries;
    for (Index entry = 0; entry < listing->entries; entry++) {
        if (entry + GROUP < listing->entries) prefetch(listing, rank, entry + GROUP, mode, sums);
        if (!row_product(listing, rank, entry, mode, product)) return 0;
        double *sum = sums + slices[entry] * rank;
        for (Index r = 0; r < rank; r++) sum[r] += values[entry] * product[r];
    }
    return 1;
}

/* For each slice, the sum of z x. */
VECTORIZED static int add_products(
    const Listing *listing, Index mode, const double *values, double *sums
) {
#define PRODUCTS(rank) products_at_rank(listing, rank, mode, values, sums)
    RETURN_FOR_RANK(listing->rank, PRODUCTS)
}

INLINE int sums_at_rank(
    const Listing *listing, Index rank, Index mode, const double *values, double least_mean,
    double *restrict sums
) {
    /* The divisions of a few entries overlap in the processor if nothing comes between them. */
    double products[GROUP][MOST_RANK], inverses[GROUP];
    const int32_t *slices = listing->coords + mode * listing->entries;
    for (Index first = 0; first < listing->entries; first += GROUP) {
        Index size = listing->entries - first < GROUP ? listing->entries - first : GROUP;
        for (Index k = 0; k < size; k++) {
            if (!row_product(listing, rank, first + k, mode, products[k])) return 0;
            double mean = mean_of(listing, rank, slices[first + k], mode, products[k]);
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

/* For each slice of counts, rank + 1 rows: the sum of z z' x / m², and then that of 2 z x / m. */
VECTORIZED static int add_newton_sums(
    const Listing *listing, Index mode, const double *values, double least_mean, double *sums
) {
#define SUMS(rank) sums_at_rank(listing, rank, mode, values, least_mean, sums)
    RETURN_FOR_RANK(listing->rank, SUMS)
}
