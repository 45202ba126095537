function [next, y] = advance(m, x, u)
p = m.parameters;
states = reshape(x, [], numel(p.levels));  % a column for each rule
d = u' - p.centres;
own = sum(p.C .* states', 2) + sum(p.D .* d, 2) + p.levels;
logits = -0.5 * sum((d ./ p.widths) .^ 2, 2);
y = zeros(numel(m.y0), 1);
for output = 1:numel(y)
    serving = p.serves == output;
    weights = exp(logits(serving) - max(logits(serving)));
    y(output) = weights' * own(serving) / sum(weights);
end
for i = 1:numel(p.levels)
    states(:, i) = p.A(:, :, i) * states(:, i) + p.B(:, :, i) * d(i, :)';
end
next = states(:);
end
