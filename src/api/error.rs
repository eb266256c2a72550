//! Refusals, with the status codes of HTTP.

use serde_json::json;

use crate::node::{Halt, Unanswered};
use crate::store::StoreError;

/// Messages are cut to this size, because they may quote a request of megabytes.
const MAX_MESSAGE_BYTES: usize = 4096;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct ApiError {
    pub code: u16,
    pub message: String,
    /// How many runs and messages an `apply` that was refused would have killed or erased.
    pub would_die: Option<u64>,
}

impl ApiError {
    pub fn new(code: u16, message: impl Into<String>) -> Self {
        let mut message = message.into();
        message.truncate(message.floor_char_boundary(MAX_MESSAGE_BYTES));
        Self { code, message, would_die: None }
    }

    pub fn invalid(message: impl Into<String>) -> Self {
        Self::new(400, message)
    }

    pub fn not_found(message: impl Into<String>) -> Self {
        Self::new(404, message)
    }

    pub fn unavailable(message: impl Into<String>) -> Self {
        Self::new(503, message)
    }

    pub fn stopping() -> Self {
        Self::unavailable("this node is stopping, and did nothing; try again")
    }

    pub fn body(&self) -> Vec<u8> {
        let mut body = json!({ "error": { "code": self.code, "message": self.message } });
        self.would_die.into_iter().for_each(|count| body["would_die"] = count.into());
        body.to_string().into()
    }
}

impl From<Unanswered> for ApiError {
    fn from(error: Unanswered) -> Self {
        Self::unavailable(error.to_string())
    }
}

impl From<Halt> for ApiError {
    fn from(error: Halt) -> Self {
        Self::unavailable(error.to_string())
    }
}

impl From<StoreError> for ApiError {
    fn from(error: StoreError) -> Self {
        let code = match error {
            StoreError::TooLarge(_) => 413,
            StoreError::Full(_) => 507,
            _ => 503,
        };
        Self::new(code, error.to_string())
    }
}
