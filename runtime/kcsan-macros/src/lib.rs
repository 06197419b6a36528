//! The `no_kcsan` attribute. Use it through the `kcsan` crate.

use proc_macro::TokenStream;
use quote::ToTokens;
use syn::{parse_macro_input, parse_quote, Error, ItemFn};

/// Checks none of the accesses that a function and its callees make.
#[proc_macro_attribute]
pub fn no_kcsan(arguments: TokenStream, item: TokenStream) -> TokenStream {
    parse_macro_input!(arguments as syn::parse::Nothing);
    let mut function = parse_macro_input!(item as ItemFn);
    if let Some(keyword) = function.sig.constness {
        return Error::new(keyword.span, "`no_kcsan` cannot apply to a `const fn`").to_compile_error().into();
    }
    let statements = &function.block.stmts;
    function.block.stmts = match function.sig.asyncness {
        // A guard belongs to one thread, so each poll takes its own.
        Some(_) => parse_quote!(::kcsan::__poll_disabled(async move { #(#statements)* }).await),
        None => parse_quote!(let __kcsan_guard = ::kcsan::disable(); #(#statements)*),
    };
    function.into_token_stream().into()
}
