% Writes the files in this folder. Run it here, with Octave and its control package.
pkg load control
save_header_format_string("# Created by Octave");

A = [0.9 0.1; 0 0.8]; B = [0; 0.1]; C = [1 0]; Ts = 0.1;
sys = ss(A, B, C, 0, Ts);
descriptor = dss(-diag([1 2]), [1; 1], [1 1], 0, diag([100 10]));
matrix = tf({1, [1 2]; 3, 0}, {[1 1], [1 3 1]; [2 1], 1});
factored = zpk(-2, [-1 -3], 4);
finite = filt([0 1 0.5], [1 -0.5], Ts);
nested.model = sys;
save -text objects.txt sys descriptor matrix factored finite nested
save -v7 objects.mat sys descriptor matrix factored finite nested

% One plant among every other type of value, some of which look like a variable A.
A = sparse(A); C = int8(C); B = single([0; 0.125]);
Qn = 0.01 * eye(2); Rn = 0.001; W = eye(2)(:, [1 2]); U = true; D = [];
note = "two\n# name: A\n# type: scalar\n7\né";
rows = ["ab"; "cd"]; quoted = 'x'; nothing = ""; z = [1+2i, NA, Inf]; t = 0:0.5:2;
cube = reshape(1:8, 2, 2, 2); turn = eye(3)(:, [2 3 1]); flags = [true false];
cells = {1, "a"; {2}, []}; records = struct("x", {1, 2});
captured = (@(A) @(x) A * x)(5); named = @sin;
save -text workspace.txt note captured named A rows quoted nothing z t cube turn flags ...
  cells records B C D Ts Qn Rn W U
save -binary binary.mat Ts
