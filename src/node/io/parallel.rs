use crate::runtime;

pub(in crate::node) fn map_parallel_if<T: Send, R: Send, const N: usize>(
    is_remote: bool,
    items: [T; N],
    call: impl Fn(T) -> R + Sync,
) -> [R; N] {
    if !is_remote {
        return items.map(call);
    }
    let mut results = runtime::parallel_map(items, call).into_iter();
    std::array::from_fn(|_| results.next().expect("one for each"))
}

pub(in crate::node) fn join_parallel_if<A: Send, B: Send>(
    is_remote: bool,
    first: impl Fn() -> A + Sync,
    second: impl Fn() -> B + Sync,
) -> (A, B) {
    let call = |is_first: bool| (is_first.then(&first), (!is_first).then(&second));
    let [(a, _), (_, b)] = map_parallel_if(is_remote, [true, false], call);
    a.zip(b).expect("each has been called")
}
