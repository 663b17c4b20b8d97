# ---- Fetches ----

sub vcl_backend_fetch {
    if (bereq.is_bgfetch && bereq.http.Cacheplan-Refresh == "failed") {
        return (abandon);
    }
    unset bereq.http.Cacheplan-Outlived;
    unset bereq.http.Cacheplan-Limited;
}

sub vcl_backend_response {
    # A 304 comes with the old copy's headers, and another cache may have sent some.
    call cacheplan_forget;
    if (!beresp.was_304) {
        unset beresp.http.Cacheplan-Size;
    }
    if (bereq.http.Cacheplan-Refresh ~ "^early") {
        # The old copy serves until the new one is whole, should its body be slow or cut short.
        set beresp.do_stream = false;
    }
    # This is provisional, for a vcl_backend_response that returns without calling us.
    if (beresp.http.Vary !~ "(?i)(^|,) *+(?!accept-encoding *(,|$))[^,]") {
        call cacheplan_take_over;
    }
    if (beresp.http.Cacheplan-Budget) {
        std.log("cacheplan: provisional budget " + beresp.http.Cacheplan-Budget);
    }
}

# These two run after your own subroutines, and so after your retries, unless those return.
sub vcl_builtin_backend_response {
    call cacheplan_consider;
}

sub vcl_builtin_backend_error {
    call cacheplan_keep_old_copy;
}

sub cacheplan_keep_old_copy {
    # Without us, the old copy would still be fresh, so no error may replace it.
    if (bereq.http.Cacheplan-Refresh ~ "^early" &&
        (beresp.status >= 500 || beresp.status == 408 || beresp.status == 429)) {
        std.log("cacheplan: the refresh failed, so the old copy stays");
        return (abandon);
    }
}

sub cacheplan_consider {
    call cacheplan_keep_old_copy;
    if (beresp.http.Cacheplan-Grace) {
        return;
    }
    call cacheplan_restore;
    call cacheplan_take_over;
    if (beresp.http.Cacheplan-Budget) {
        std.log("cacheplan: priced, budget " + beresp.http.Cacheplan-Budget + ", size " +
            beresp.http.Cacheplan-Size + ", in place of " + beresp.http.Cacheplan-TTL);
    } else if (!bereq.uncacheable) {
        unset beresp.http.Cacheplan-Size;
        std.log("cacheplan: left alone, lifetime " + (beresp.ttl + beresp.age) + "s");
    }
}

sub cacheplan_restore {
    # Gives the answer its own lifetime back, unless you have set another since.
    if ("" + (beresp.ttl + beresp.age) + "s" == beresp.http.Cacheplan-Expiry) {
        set beresp.ttl = std.duration(beresp.http.Cacheplan-TTL, 0s) - beresp.age;
    }
    call cacheplan_forget;
}

sub cacheplan_forget {
    unset beresp.http.Cacheplan-TTL;
    unset beresp.http.Cacheplan-Expiry;
    unset beresp.http.Cacheplan-Budget;
    unset beresp.http.Cacheplan-Age;
    unset beresp.http.Cacheplan-Grace;
}

sub cacheplan_take_over {
    if (beresp.status != 200 || beresp.uncacheable || beresp.ttl <= 0s || beresp.ttl > 20y ||
        beresp.http.Set-Cookie || beresp.http.Vary == "*" ||
        beresp.http.Cache-Control ~ "(?i)private|no-store|no-cache|(must|proxy)-revalidate") {
        return;
    }
    call cacheplan_measure;
    call cacheplan_match;
    unset beresp.http.Cacheplan-Rule;
    if (!beresp.http.Cacheplan-Expiry) {
        unset beresp.http.Cacheplan-TTL;
        unset beresp.http.Cacheplan-Size;
        return;
    }
    set beresp.http.Cacheplan-TTL = "" + (beresp.ttl + beresp.age) + "s";
    if (beresp.age >= 1s) {
        set beresp.http.Cacheplan-Age = "" + beresp.age + "s";
    }
    if (beresp.http.Vary ~ "(?i)(^|,) *+(?!accept-encoding *(,|$))[^,]") {
        call cacheplan_time_variant;
    } else if (beresp.age + std.duration(beresp.http.Cacheplan-Budget, 0s) <
        std.duration(beresp.http.Cacheplan-Expiry, 0s)) {
        # With no hits, the copy falls due at its budget. It stays for its own lifetime at least.
        set beresp.http.Cacheplan-Expiry = beresp.http.Cacheplan-TTL;
        if (std.duration(beresp.http.Cacheplan-Budget, 0s) > beresp.ttl) {
            set beresp.http.Cacheplan-Expiry =
                "" + (beresp.age + std.duration(beresp.http.Cacheplan-Budget, 0s)) + "s";
        }
    }
    # The odd excess tells our lifetime from any that you might set.
    set beresp.ttl = std.duration(beresp.http.Cacheplan-Expiry, 0s) - beresp.age + 3ms +
        std.duration(beresp.http.Cacheplan-Expiry, 0s) / 500000;
    set beresp.http.Cacheplan-Expiry = "" + (beresp.ttl + beresp.age) + "s";
}

sub cacheplan_time_variant {
    # A longer grace lets vcl_hit count the hits of an expired copy. It enforces yours there.
    set beresp.http.Cacheplan-Grace = "" + beresp.grace + "s";
    set beresp.grace = beresp.grace + std.duration(beresp.http.Cacheplan-Expiry, 0s);
    # With no copy before it to learn from, a variant keeps its own lifetime.
    if (std.duration(bereq.http.Cacheplan-Next, beresp.ttl) <
        std.duration(beresp.http.Cacheplan-Budget, 0s)) {
        set beresp.ttl = std.duration(bereq.http.Cacheplan-Next, beresp.ttl);
    } else {
        set beresp.ttl = std.duration(beresp.http.Cacheplan-Budget, 0s);
    }
    if (beresp.ttl + beresp.age < std.duration(beresp.http.Cacheplan-Expiry, 0s)) {
        set beresp.http.Cacheplan-Expiry = "" + (beresp.ttl + beresp.age) + "s";
    }
}

sub cacheplan_measure {
    # Sets Cacheplan-TTL to the lifetime that the rules go by, and Cacheplan-Size.
    set beresp.http.Cacheplan-TTL = "" + (beresp.ttl + beresp.age) + "s";
    if (beresp.http.Expires && beresp.http.Cache-Control !~ "(?i)max-?age") {
        # Varnish counts Expires from now, which is up to a second after Date.
        if (std.time(beresp.http.Expires, now) - std.time(beresp.http.Date, now) >
                beresp.ttl + beresp.age &&
            std.time(beresp.http.Expires, now) - std.time(beresp.http.Date, now) <
                beresp.ttl + beresp.age + 0.999s + beresp.ttl / 50) {
            set beresp.http.Cacheplan-TTL = "" +
                (std.time(beresp.http.Expires, now) - std.time(beresp.http.Date, now)) + "s";
        }
    }
    if (!beresp.was_304 || !beresp.http.Cacheplan-Size) {
        # VCL cannot see the size of a stored body. Text compresses to about a quarter.
        set beresp.http.Cacheplan-Size = std.integer(beresp.http.Content-Length, -1);
        if (beresp.http.Cacheplan-Size == "-1") {
            set beresp.http.Cacheplan-Size = "unknown";
        } else if (beresp.filters ~ "\b(esi_)?gzip" && !beresp.http.Content-Encoding) {
            set beresp.http.Cacheplan-Size = std.integer(beresp.http.Content-Length, 0) / 4;
        }
    }
}

sub cacheplan_apply_rule {
    # If the rule in Cacheplan-Rule is for this lifetime, sets Cacheplan-Budget, and sets
    # Cacheplan-Expiry to its longest age. Price / weight is a fraction: VCL has three decimals.
    if (std.duration(regsub(beresp.http.Cacheplan-Rule, "ttl=(\S+).*", "\1"), 0s) * 0.98 >
            std.duration(beresp.http.Cacheplan-TTL, 0s) ||
        std.duration(regsub(beresp.http.Cacheplan-Rule, "ttl=(\S+).*", "\1"), 0s) * 1.02 <
            std.duration(beresp.http.Cacheplan-TTL, 0s)) {
        return;
    }
    set beresp.http.Cacheplan-Expiry =
        regsub(beresp.http.Cacheplan-Rule, ".*longest=(\S+).*", "\1");
    set beresp.http.Cacheplan-Cost = regsub(beresp.http.Cacheplan-Rule, ".*(size|cost)=", "");
    if (beresp.http.Cacheplan-Rule ~ "size=" && beresp.http.Cacheplan-Size != "unknown") {
        set beresp.http.Cacheplan-Cost = beresp.http.Cacheplan-Size;
    }
    set beresp.http.Cacheplan-Rule = regsub(beresp.http.Cacheplan-Rule, ".*price=(\S+).*", "\1");
    set beresp.http.Cacheplan-Budget = "100000000000s";
    if (1.0 * std.integer(beresp.http.Cacheplan-Cost, 1) *
            std.integer(regsub(beresp.http.Cacheplan-Rule, "/.*", ""), 0) <
        100000000000.0 * std.integer(regsub(beresp.http.Cacheplan-Rule, ".*/", ""), 0)) {
        set beresp.http.Cacheplan-Budget = "" + (1.0 * std.integer(beresp.http.Cacheplan-Cost, 1) *
            std.integer(regsub(beresp.http.Cacheplan-Rule, "/.*", ""), 0) /
            std.integer(regsub(beresp.http.Cacheplan-Rule, ".*/", ""), 1)) + "s";
    }
    unset beresp.http.Cacheplan-Cost;
}

# ---- The policy: for each class of lifetime, the first rule that matches the URL ----

@RULES@
