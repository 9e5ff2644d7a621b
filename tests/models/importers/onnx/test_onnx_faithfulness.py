"""An ONNX model is refused, or its graph is the function that its runtime computes."""

import numpy as np
import onnx
import pytest
from onnx_models import runtime

from nnsbf.models.errors import InputError
from nnsbf.models.importers.loading import load_model


def written(folder, body, weights="", kind="float", opset=17, size=1):
    """From ONNX's text form, with the input x and the output y. T stands for the kind of float."""
    stored = f"<{weights.replace('T ', f'{kind} ').replace('T[', f'{kind}[')}>" if weights else ""
    signature = f"g ({kind}[1,{size}] x) => ({kind}[] y)"
    model = onnx.parser.parse_model(f'<ir_version: 9, opset_import: ["": {opset}]> {signature} {stored} {{ {body} }}')
    onnx.save(model, folder / "model.onnx")
    return folder / "model.onnx"


def far_away(folder, constant, weights, kind="float"):
    """``x + k · relu(x − 20)``, so that no comparison near the origin sees the constant k."""
    body = f"{constant} d = Sub(x, far) r = Relu(d) m = Mul(r, k) y = Add(x, m)"
    return written(folder, body, f"{weights}, T far = {{20}}", kind)


def run(path, points):
    session = runtime(path)
    kind = np.float64 if "double" in session.get_inputs()[0].type else np.float32
    return np.vstack([session.run(None, {"x": kind(point)[None]})[0] for point in points])


TENTH = "T one = {1}, T dt = {0.1}, T ten = {10}, T half = {0.5}, T zero = {0}, int64 first = {0}"


@pytest.mark.parametrize(
    ("constant", "right"),
    [
        ("i = Cast<to=7>(p) k = Cast<to=1>(i)", 10),
        ("i = CastLike(p, first) k = CastLike(i, x)", 10),
        ("k = Floor(p)", 10),
        ("n = Neg(p) k = Ceil(n)", -10),
        ("e = Sub(p, ten) k = Sign(e)", 0),
        ("e = Sub(p, half) k = Round(e)", 10),
        ("k = Mod<fmod=1>(p, ten)", 0),
        ("b = Less(p, ten) k = Where(b, one, half)", 0.5),
        ("b = Equal(p, ten) k = Cast<to=1>(b)", 1),
        ("e = Sub(p, ten) b = Cast<to=9>(e) k = Cast<to=1>(b)", 0),
        ("s = SequenceConstruct(p, x) e = SequenceAt(s, first) k = Floor(e)", 10),
        ("w = Cast<to=11>(p) f = Floor(w) k = Cast<to=1>(f)", 10),
        ("a = Cast<to=11>(one) b = Cast<to=11>(dt) q = Div(a, b) f = Floor(q) k = Cast<to=1>(f)", 9),
        ("a = Constant<value = double {0.99999999999}>() b = CastLike(a, x) k = Floor(b)", 1),
        ("a = Constant<value_float = 1e8>() b = Add(a, one) k = Sub(b, a)", 0),
        ("e = Exp(one) k = Floor(e)", 2),
        ("e = Pow(ten, one) s = Sum(e, one, one) k = Floor(s)", 12),
        (
            "b = Equal(one, one) e = If<then_branch = t () => (float u) {u = Identity(p)},"
            "else_branch = f () => (float v) {v = Identity(one)}>(b) k = Floor(e)",
            10,
        ),
    ],
)
def test_a_constant_takes_the_side_of_a_jump_that_the_runtime_takes(tmp_path, constant, right):
    path = far_away(tmp_path, f"p = Div(one, dt) {constant}", TENTH)
    assert load_model(path)([21.0]) == run(path, [[21.0]]) == 21 + right


@pytest.mark.parametrize(
    ("constant", "message"),
    [
        ("a = Log(ten) b = Exp(a) k = Floor(b)", "Floor of a constant so near a jump"),
        ("a = Log(ten) b = Exp(a) c = Sub(b, ten) e = Cast<to=9>(c) k = Cast<to=1>(e)", "Cast of a constant so near"),
        ("a = Tanh(ten) b = Less(a, one) k = Cast<to=1>(b)", "Less of a constant so near a jump"),
        ("a = Sum(dt, dt, dt, dt, dt) b = Equal(a, half) k = Cast<to=1>(b)", "Equal of a constant so near a jump"),
        ("a = Cast<to=10>(dt) b = Cast<to=1>(a) c = Less(b, dt) k = Cast<to=1>(c)", "so near a jump"),
        ("a = Constant<value_float = 0.04>() c = Range(zero, one, a) k = ReduceMax(c)", "Range whose"),
        ("a = Pow(ten, ten) b = Cast<to=6>(a) k = Cast<to=1>(b)", "that int32 cannot hold"),
        ("a = Div(first, first) k = Cast<to=1>(a)", "Div of an integer by zero"),
        ("i = Cast<to=7>(ten) a = Pow(i, x) k = Cast<to=1>(a)", "Pow that makes an integer of a variable"),
    ],
)
def test_a_constant_on_which_runtimes_may_differ_is_refused(tmp_path, constant, message):
    with pytest.raises(InputError, match=message):
        load_model(far_away(tmp_path, constant, TENTH))


@pytest.mark.parametrize(
    ("integers", "right"),
    [
        ("i = Min(a, b)", [1, 5]),
        ("i = Min(a, huge)", [1, 7]),
        ("j = Max(a, huge) i = Sub(j, huge)", [0, 0]),
        ("i = Clip(a, two, huge)", [2, 7]),
        ("i = ReduceMin(b)", [3]),
        ("i = MatMul(a, b)", [38]),
        ("i = Pow(a, two)", [1, 49]),
    ],
)
def test_integers_stay_integers(tmp_path, integers, right):
    weights = f"int64[2] a = {{1, 7}}, int64[2] b = {{3, 5}}, int64 two = {{2}}, int64 huge = {{{2**63 - 1}}}"
    path = written(tmp_path, f"{integers} h = Div(i, two) c = Cast<to=1>(h) y = Mul(x, c)", weights)
    assert load_model(path)([1.0]).tolist() == [entry // 2 for entry in right]


def test_clipped_integers_are_indices(tmp_path):
    weights = "int64[2] a = {1, 5}, int64 low = {0}, int64 high = {2}"
    path = written(tmp_path, "k = Clip(a, low, high) y = Gather<axis=1>(x, k)", weights, size=3)
    assert load_model(path)([4, 5, 6]).tolist() == [5, 6]


@pytest.mark.parametrize("kind", ["float", "double"])
@pytest.mark.parametrize(("level", "jump"), [(1e6, 0.05), (-1e9, 1.0), (30.0, 1e-9), (1.0, 1e-12), (0.0, 1e-30)])
def test_no_jump_is_too_small_to_count(tmp_path, kind, level, jump):
    weights = f"T c = {{{level}}}, T j = {{{jump}}}"
    graph = load_model(written(tmp_path, "m = Greater(x, c) u = Add(x, j) y = Where(m, u, x)", weights, kind))
    above, stored = np.nextafter(level, np.inf), float(np.float32(jump)) if kind == "float" else jump
    assert graph([[level], [above]]).tolist() == [[level], [above + stored]]


def test_softplus_keeps_its_threshold_only_where_the_step_is_lost_in_rounding(tmp_path):
    body = "z = Mul(x, beta) s = Softplus(z) f = Div(s, beta) m = Greater(z, c) y = Where(m, x, f)"
    points = np.linspace(-10, 10, 9)[:, None]
    graph = load_model(written(tmp_path, body, "T beta = {3}, T c = {20}"))
    np.testing.assert_allclose(graph(points), np.logaddexp(3 * points, 0) / 3, atol=1e-9)
    assert not graph.has_jumps
    assert load_model(written(tmp_path, body, "T beta = {3}, T c = {10}"))([3.5]) == 3.5


@pytest.mark.parametrize(
    ("opset", "body", "message"),
    [
        (6, "y = Dropout<is_test=0>(x)", "Dropout in training mode"),
        (6, "y = Dropout(x)", "Dropout in training mode"),
        (6, "y = BatchNormalization<is_test=0>(x, w, w, w, w)", "BatchNormalization in training mode"),
        (6, "y = BatchNormalization(x, w, w, w, w)", "BatchNormalization in training mode"),
        (99, "y = Relu(x)", "opset 99, and nnsbf knows 1 to"),
        (17, "y = Gelu(x)", "Gelu in opset 17"),
        (17, "y = Relu<max_value=6.0>(x)", "Relu with the attribute max_value"),
        (17, "y = Clip<max=6.0>(x)", "Clip with the attribute max, which it does not have in opset 17"),
        (17, "y = Relu(x, w)", "Relu with 2 inputs"),
        (17, "y = Elu<alpha=2>(x)", "attribute alpha is repeated or of the wrong type"),
        (20, 'y = Gelu<approximate="sigmoid">(x)', "Gelu with approximate = sigmoid"),
        (6, "b = Less<broadcast=1, axis=0>(w, w) y = Cast<to=1>(b)", "Less with a broadcast at an axis"),
    ],
)
def test_what_the_standard_does_not_define_as_inference_is_refused(tmp_path, opset, body, message):
    with pytest.raises(InputError, match=message):
        load_model(written(tmp_path, body, "T[1] w = {1}", opset=opset))


@pytest.mark.parametrize(
    ("body", "fix"),
    [
        ("k = Constant<value = int64[1] {1}>() y, i = TopK(x, k)", "with ArgMax"),
        ("i = Cast<to=2>(x) y = Cast<to=1>(i)", "compute in floats"),
        ("y = RandomNormalLike(x)", "deterministic action"),
        ("y = Relu<max_value=6.0>(x)", "standard does not define"),
        ("y = Det(x)", "write the model without them"),
        ("t = Constant<value = bool {1}>() y = Dropout(x, , t)", "evaluation mode"),
    ],
)
def test_a_refusal_gives_the_fix_for_its_cause(tmp_path, body, fix):
    with pytest.raises(InputError, match=fix) as error:
        load_model(written(tmp_path, body))
    assert ("evaluation mode" in str(error.value)) == ("Dropout" in body)


def test_opset_6_in_test_mode(tmp_path):
    body = "h = Dropout<is_test=1>(x) y = BatchNormalization<is_test=1, epsilon=0.0>(h, w, w, w, w)"
    assert load_model(written(tmp_path, body, "T[1] w = {4}", opset=6))([5.0]) == 6


# Each piece maps the offset {x} from a far centre to {y}. Its other names end in {n}; {k} is a folded constant.
SMOOTH = [
    *(f"{{y}} = {op}({{x}})" for op in ("Relu", "Tanh", "Sigmoid", "Abs", "Neg", "Sin", "Identity", "Dropout")),
    *(f"{{y}} = {op}({{x}}, {{k}})" for op in ("Add", "Sub", "Mul", "Min", "Max")),
    "{y} = MatMul({x}, w)",
    "m{n} = Greater({x}, {k}) {y} = Where(m{n}, {x}, {k})",
]
JUMPING = [
    *(f"{{y}} = {op}({{x}})" for op in ("Floor", "Round", "Sign")),
    "{y} = Mod<fmod=1>({x}, one)",
    "i{n} = Cast<to=7>({x}) {y} = CastLike(i{n}, x)",
    "m{n} = Less(x, far) u{n} = Add({x}, dt) {y} = Where(m{n}, u{n}, {x})",
    # float32 holds this sum exactly, so that only the jump can differ
    "m{n} = Greater(x, far) u{n} = Add(x, one) v{n} = Where(m{n}, u{n}, x) {y} = Sub(v{n}, far)",
    "m{n} = Greater({x}, {k}) {y} = CastLike(m{n}, x)",
]
CONSTANTS = [
    "{k} = Identity(dt)",
    "f{n} = Floor(q) {k} = Sub(f{n}, count)",
    "f{n} = Ceil(q) {k} = Sub(f{n}, count)",
    "f{n} = Cast<to=7>(q) g{n} = CastLike(f{n}, x) {k} = Sub(g{n}, count)",
    "f{n} = Less(q, count) {k} = Where(f{n}, one, dt)",
    "f{n} = Mod<fmod=1>(q, one) {k} = Round(f{n})",
    "f{n} = Log(count) g{n} = Exp(f{n}) e{n} = Sub(g{n}, count) {k} = Sign(e{n})",
]


def random_model(folder, rng):
    """Flat up to a threshold far from the origin. Returns the path, the threshold and the model's roundoff."""
    kind, far, count = rng.choice(["float", "double"]), rng.choice([30.0, 1e3, 1e6]), rng.integers(3, 50)
    lines, depth = ["q = Div(one, dt) d = Sub(x, far) h0 = Relu(d)"], rng.integers(1, 4)
    for n in range(depth):
        piece = rng.choice(JUMPING if rng.random() < 0.4 else SMOOTH)
        lines.append(f"{rng.choice(CONSTANTS)} {piece}".format(x=f"h{n}", y=f"h{n + 1}", k=f"k{n}", n=n))
    matrix = ", ".join(map(str, rng.normal(size=4)))
    weights = (
        f"T one = {{1}}, T dt = {{{1 / count}}}, T count = {{{count}}}, T far = {{{far}}}, T[2,2] w = {{{matrix}}}"
    )
    body = f"{' '.join(lines)} y = Mul(h{depth}, h0)"
    return written(folder, body, weights, kind, size=2), far, 2.0**-24 if kind == "float" else 2.0**-53


def test_a_random_model_is_refused_or_equals_its_runtime_far_from_the_origin(tmp_path):
    rng, loaded, refusals = np.random.default_rng(0), 0, []
    for _ in range(200):
        path, far, roundoff = random_model(tmp_path, rng)
        points = far + rng.integers(-8, 32, (30, 2)) / 8  # float32 holds these exactly
        try:
            graph = load_model(path, inputs=2)
        except InputError as error:
            refusals.append(str(error))
            continue
        text = onnx.printer.to_text(onnx.load(path))
        np.testing.assert_allclose(graph(points), run(path, points), rtol=0, atol=2000 * roundoff, err_msg=text)
        loaded += 1
    assert loaded > 100
    assert refusals
    assert all("of a constant so near a jump" in refusal for refusal in refusals)
