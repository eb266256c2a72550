//! How a journal's record takes part in a snapshot.

/// A snapshot is spread over several records. Once its last piece is stored, the records before its
/// first piece are no longer needed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Piece {
    pub first: bool,
    pub last: bool,
}
