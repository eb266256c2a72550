//! Which `nats-server` a test runs on.
//!
//! `cargo test` uses only [`Release::Default`], so one server of any supported version is enough.
//! A test that needs another release is marked `#[ignore]`. These tests are called the matrix, and
//! `cargo test -- --ignored` runs them.

use crate::local::{ServerProgram, debian};

#[derive(Clone, Copy, Debug)]
pub enum Release {
    /// The server that `weir dev` would use: from `WEIR_NATS_SERVER`, from `PATH`, or from apt.
    Default,
    /// The default server if it can replicate streams safely, and otherwise `Stable`.
    Replicating,
    /// 2.9.10, from Debian 12.
    Oldest,
    /// 2.10.27, from Debian 13.
    Stable,
    /// The release in Debian 14.
    Newest,
}

impl Release {
    pub const MATRIX: [Self; 3] = [Self::Oldest, Self::Stable, Self::Newest];

    pub fn program(self) -> ServerProgram {
        let from_suite = |suite| debian::unpacked(Some(suite)).and_then(ServerProgram::at);
        let found = match self {
            Self::Default => ServerProgram::find(),
            Self::Replicating => ServerProgram::find_replicating(),
            Self::Oldest => from_suite("bookworm"),
            Self::Stable => from_suite("trixie"),
            Self::Newest => from_suite("forky"),
        };
        found.unwrap_or_else(|error| panic!("there is no {self:?} nats-server: {error:#}"))
    }
}

/// Makes two tests of each `async fn(Release)`, for behaviour that depends on the server's version.
/// `default_server::<name>` runs on the default server, and `matrix::<name>` on all three releases.
macro_rules! on_each_release {
    ($($test:ident),+ $(,)?) => {
        mod default_server {
            $(
                #[tokio::test]
                async fn $test() {
                    super::$test(super::Release::Default).await;
                }
            )+
        }

        mod matrix {
            $(
                #[tokio::test]
                #[ignore = "matrix: needs three releases of NATS"]
                async fn $test() {
                    for release in super::Release::MATRIX {
                        println!("on the {release:?} release");
                        super::$test(release).await;
                    }
                }
            )+
        }
    };
}

pub(crate) use on_each_release;
