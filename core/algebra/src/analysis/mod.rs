//! Questions about a support: why it holds, who is to blame, and what it looks like.
