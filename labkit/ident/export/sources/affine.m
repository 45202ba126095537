function [next, y] = advance(m, x, u)
p = m.parameters;
next = p.A * x + p.B * u + p.e;
y = p.C * x + p.D * u + p.f;
end
