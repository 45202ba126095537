#define RULES LENGTH(p_A)
#define ORDER (STATES / RULES)

/* Rule i has a state of its own. With d = u - centre_i:
   x_i[k+1] = A_i x_i + B_i d,  y_i[k] = C_i x_i + D_i d + level_i.
   An output is the mean of the y_i that serve it, weighted by exp(-1/2 sum_j (d_j / width_ij)^2). */
static void step(const double *x, const double *u, double *next, double *y) {
    double own[RULES], logits[RULES], d[INPUTS];
    for (int i = 0; i < RULES; i++, x += ORDER, next += ORDER) {
        own[i] = p_levels[i];
        logits[i] = 0;
        for (int j = 0; j < INPUTS; j++) {
            d[j] = u[j] - p_centres[i][j];
            own[i] += p_D[i][j] * d[j];
            logits[i] -= 0.5 * (d[j] / p_widths[i][j]) * (d[j] / p_widths[i][j]);
        }
        for (int a = 0; a < ORDER; a++) {
            own[i] += p_C[i][a] * x[a];
            next[a] = 0;
            for (int b = 0; b < ORDER; b++) next[a] += p_A[i][a][b] * x[b];
            for (int j = 0; j < INPUTS; j++) next[a] += p_B[i][a][j] * d[j];
        }
    }
    for (int output = 1; output <= OUTPUTS; output++) {
        double top = -HUGE_VAL, mass = 0, total = 0;
        for (int i = 0; i < RULES; i++)
            if (p_serves[i] == output && logits[i] > top) top = logits[i];
        for (int i = 0; i < RULES; i++) {
            double weight = p_serves[i] == output ? exp(logits[i] - top) : 0;
            mass += weight;
            total += weight * own[i];
        }
        y[output - 1] = total / mass;
    }
}
