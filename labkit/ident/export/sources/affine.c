/* x[k+1] = A x + B u + e,  y[k] = C x + D u + f */
static void step(const double *x, const double *u, double *next, double *y) {
    for (int a = 0; a < STATES; a++) {
        next[a] = p_e[a];
        for (int b = 0; b < STATES; b++) next[a] += p_A[a][b] * x[b];
        for (int j = 0; j < INPUTS; j++) next[a] += p_B[a][j] * u[j];
    }
    for (int a = 0; a < OUTPUTS; a++) {
        y[a] = p_f[a];
        for (int b = 0; b < STATES; b++) y[a] += p_C[a][b] * x[b];
        for (int j = 0; j < INPUTS; j++) y[a] += p_D[a][j] * u[j];
    }
}
