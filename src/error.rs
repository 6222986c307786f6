//! The edge at which an engine's error becomes PostgreSQL's.

use std::ffi::{CString, c_char, c_int};

use detprov_algebra::{Error, ErrorKind, Result};
use pgrx::pg_sys;

unsafe extern "C-unwind" {
    fn errstart(elevel: c_int, domain: *const c_char) -> bool;
    fn errcode(sqlerrcode: c_int) -> c_int;
    fn errmsg_internal(format: *const c_char, ...) -> c_int;
    fn errdetail_internal(format: *const c_char, ...) -> c_int;
    fn errhint(format: *const c_char, ...) -> c_int;
    fn errfinish(file: *const c_char, line: c_int, function: *const c_char);
}

/// Unwraps a result, or raises its error in SQL.
pub trait OrRaise<T> {
    fn or_raise(self) -> T;
}

impl<T> OrRaise<T> for Result<T> {
    fn or_raise(self) -> T {
        self.unwrap_or_else(|error| raise(&error))
    }
}

/// Raises `error` in SQL. Rust frames unwind on the way out.
pub fn raise(error: &Error) -> ! {
    let error = &with_names(error);
    let code = pack_sqlstate(error.kind.sqlstate());
    let message = printable(&error.message);
    let detail = error.detail.as_deref().map(printable);
    let hint = error.hint.as_deref().map(printable);
    // SAFETY: the boundary turns the longjmp into a panic, and the closure owns nothing to drop.
    unsafe {
        pg_sys::ffi::pg_guard_ffi_boundary(|| {
            errstart(pg_sys::PGERROR as c_int, std::ptr::null());
            errcode(code);
            errmsg_internal(c"%s".as_ptr(), message.as_ptr());
            if let Some(detail) = &detail {
                errdetail_internal(c"%s".as_ptr(), detail.as_ptr());
            }
            if let Some(hint) = &hint {
                errhint(c"%s".as_ptr(), hint.as_ptr());
            }
            errfinish(c"detprov".as_ptr(), 0, c"raise".as_ptr());
        });
    }
    unreachable!("an ERROR does not return")
}

/// Sends a NOTICE with a DETAIL line.
pub fn notice(message: &str, detail: &str) {
    let (message, detail) = (printable(message), printable(detail));
    // SAFETY: as in `raise`.
    unsafe {
        pg_sys::ffi::pg_guard_ffi_boundary(|| {
            if errstart(pg_sys::NOTICE as c_int, std::ptr::null()) {
                errmsg_internal(c"%s".as_ptr(), message.as_ptr());
                errdetail_internal(c"%s".as_ptr(), detail.as_ptr());
                errfinish(c"detprov".as_ptr(), 0, c"notice".as_ptr());
            }
        });
    }
}

/// `core` knows spaces only by their identities, and users only by their names.
fn with_names(error: &Error) -> Error {
    let ErrorKind::MixedSpaces(left, right) = error.kind else { return error.clone() };
    let name = |id| match crate::spaces::name_of(id) {
        Some(name) => format!("\"{name}\""),
        None => format!("a space that was dropped or replaced ({id})"),
    };
    error.clone().detail(format!("The left is from {} and the right from {}.", name(left), name(right)))
}

/// A SQLSTATE as PostgreSQL keeps it: six bits for each character.
pub fn pack_sqlstate(sqlstate: &str) -> c_int {
    sqlstate.bytes().rev().fold(0, |code, byte| code << 6 | c_int::from(byte.wrapping_sub(b'0') & 0x3f))
}

fn printable(text: &str) -> CString {
    crate::text::to_server_lossy(text)
}
