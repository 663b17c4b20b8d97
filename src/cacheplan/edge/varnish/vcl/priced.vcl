# Refreshing by price, from `cacheplan varnish-config --policy`, for Varnish 7.0 or later.
#
# Include this before your own subroutines. They all still run. Two cases need a line in your
# vcl_backend_response:
#
#   call cacheplan_consider;   before each `return (deliver)`, so that we see your final settings
#   call cacheplan_restore;    as its first line, if it computes anything from beresp.ttl
#
# A copy falls due at the age min(longest age, budget / (1 + earlier hits / 2)), where its budget
# is price * size / weight. Your grace counts from that moment. To see the decisions, run
# `varnishlog -g raw -I VCL_Log:^cacheplan`.
#
# A copy under the policy is stored with these headers, which no client sees:
#
#   Cacheplan-TTL      the lifetime that it would have had without us
#   Cacheplan-Expiry   the lifetime that we gave it. If that has changed, so has its owner
#   Cacheplan-Budget   its budget
#   Cacheplan-Size     its size, which a 304 does not repeat
#   Cacheplan-Age      the Age that it came with, if any, which no refresh can lower
#   Cacheplan-Grace    your grace, if the answer has a Vary
#
# A request that refreshes a copy says how in Cacheplan-Refresh: `background` or `wait`, after
# `early` if the copy would still serve without us; or `failed`, if it must not ask the origin.

import purge as cacheplan_purge;
import std;
@KEY@
# ---- Requests ----

sub vcl_recv {
    if (req.restarts > 0 && req.http.Cacheplan-Restart) {
        # Your vcl_recv has seen this request, and might rewrite it twice.
        unset req.http.Cacheplan-Restart;
        std.log("cacheplan: " + req.http.Cacheplan-Refresh);
        return (hash);
    }
    unset req.http.Cacheplan-Restart;
    unset req.http.Cacheplan-Refresh;
    unset req.http.Cacheplan-Next;
    unset req.http.Cacheplan-Outlived;
}

sub vcl_hit {
    # Most hits end at this test. obj.hits counts this request too.
    if (obj.http.Cacheplan-Budget && (obj.ttl <= 0s ||
        obj.age * (obj.hits + 1) > std.duration(obj.http.Cacheplan-Budget, 0s) * 2 ||
        obj.age >= std.duration(obj.http.Cacheplan-TTL, 0s))) {
        call cacheplan_examine;
    }
}

sub cacheplan_examine {
    # A request that has restarted for its refresh has had its turn. So has a soft purge of yours.
    if (req.http.Cacheplan-Refresh || req.restarts > 1 ||
        (req.method != "GET" && req.method != "HEAD")) {
        return;
    }
    if ("" + (obj.ttl + obj.age) + "s" == obj.http.Cacheplan-Expiry) {
        if (obj.ttl > 0s && obj.age >= std.duration(obj.http.Cacheplan-TTL, 0s)) {
            set req.http.Cacheplan-Outlived = obj.http.Cacheplan-TTL;
        }
        if (obj.http.Cacheplan-Grace) {
            call cacheplan_examine_variant;
        } else {
            call cacheplan_examine_copy;
        }
    } else if (obj.http.Cacheplan-Grace) {
        # You have soft-purged this variant, and only your own grace may serve it.
        if (obj.ttl + std.duration(obj.http.Cacheplan-Grace, 0s) < 0s) {
            call cacheplan_wait;
        }
    } else if (obj.ttl <= 0s && obj.keep == 61.5s) {
        call cacheplan_retry;
    }
}

sub cacheplan_examine_copy {
    set req.http.Cacheplan-Overdue = "" + (obj.age - std.duration(obj.http.Cacheplan-Age, 0s) -
        std.duration(obj.http.Cacheplan-Budget, 0s) * 2 / (obj.hits + 1)) + "s";
    if (std.duration(req.http.Cacheplan-Overdue, 0s) <= 0s) {
        unset req.http.Cacheplan-Overdue;
        return;
    }
    if (std.duration(req.http.Cacheplan-Overdue, 0s) <= obj.grace &&
        (req.grace < 0s || std.duration(req.http.Cacheplan-Overdue, 0s) <= req.grace)) {
        if (obj.ttl > 0s) {
            call cacheplan_refresh_behind;
        }
    } else if (obj.ttl > 0s) {
        if (obj.age < std.duration(obj.http.Cacheplan-TTL, 0s) + obj.grace) {
            set req.http.Cacheplan-Refresh = "early wait";
        }
        call cacheplan_expire;
        call cacheplan_wait;
    } else if (obj.age > std.duration(obj.http.Cacheplan-TTL, 0s) + obj.grace) {
        call cacheplan_wait;
    }
    unset req.http.Cacheplan-Overdue;
}

sub cacheplan_expire {
    # Varnish revalidates and replaces only an expired copy. It rounds a TTL, so this one ends a
    # little before now.
    if (obj.age < std.duration(obj.http.Cacheplan-TTL, 0s)) {
        # Should the refresh be slow or fail, the copy serves for as long as it would without us.
        # The odd keep marks the purge as ours.
        cacheplan_purge.soft(0s - 0.2ms - obj.age / 1000000,
            obj.grace + std.duration(obj.http.Cacheplan-TTL, 0s) - obj.age, 61.5s);
    } else {
        cacheplan_purge.soft(0s - 0.2ms - obj.age / 1000000, obj.grace, obj.keep + 1m);
    }
}

sub cacheplan_refresh_behind {
    set req.http.Cacheplan-Refresh = "background";
    if (obj.age < std.duration(obj.http.Cacheplan-TTL, 0s)) {
        set req.http.Cacheplan-Refresh = "early background";
    }
    call cacheplan_expire;
    call cacheplan_restart;
}

sub cacheplan_wait {
    if (!req.http.Cacheplan-Refresh) {
        set req.http.Cacheplan-Refresh = "wait";
    }
    set req.grace = 0s;
    call cacheplan_restart;
}

sub cacheplan_retry {
    # Our refresh is under way, or has failed. Until your own TTL ends, the origin is asked again
    # only when the count of hits reaches a power of two. The first moments are exempt, as another
    # request may have overtaken the one that expired the copy.
    if (obj.age < std.duration(obj.http.Cacheplan-TTL, 0s)) {
        set req.http.Cacheplan-Refresh = "early background";
        if (obj.ttl < 0s - 50ms - obj.age / 1000000 && 1073741824 % obj.hits != 0) {
            set req.http.Cacheplan-Refresh = "failed";
        }
    }
}

sub cacheplan_examine_variant {
    # Varnish cannot expire one variant alone. So a variant lives out its TTL, and tells the next
    # copy when that would fall due at the same rate of hits (by one step of Newton's method).
    if (obj.ttl > 0s) {
        return;
    }
    set req.http.Cacheplan-Next = "" + ((std.duration(obj.http.Cacheplan-Budget, 0s) +
        (obj.ttl + obj.age - std.duration(obj.http.Cacheplan-Age, 0s)) * (obj.hits - 1) / 2) /
        obj.hits) + "s";
    if (obj.ttl + std.duration(obj.http.Cacheplan-Grace, 0s) < 0s && obj.age >
        std.duration(obj.http.Cacheplan-TTL, 0s) + std.duration(obj.http.Cacheplan-Grace, 0s)) {
        call cacheplan_wait;
    }
    if (obj.age < std.duration(obj.http.Cacheplan-TTL, 0s)) {
        set req.http.Cacheplan-Refresh = "early background";
    }
}

sub cacheplan_restart {
    unset req.http.Cacheplan-Overdue;
    set req.http.Cacheplan-Restart = "yes";
    return (restart);
}

sub cacheplan_fall_back {
    if (resp.status >= 500 && req.http.Cacheplan-Refresh == "early wait") {
        set req.http.Cacheplan-Refresh = "failed";
        set req.grace = 10y;
        call cacheplan_restart;
    }
}

sub vcl_synth {
    call cacheplan_fall_back;
}

sub vcl_deliver {
    call cacheplan_fall_back;
    if (resp.http.Cacheplan-Budget) {
        unset resp.http.Cacheplan-TTL;
        unset resp.http.Cacheplan-Expiry;
        unset resp.http.Cacheplan-Budget;
        unset resp.http.Cacheplan-Size;
        unset resp.http.Cacheplan-Age;
        unset resp.http.Cacheplan-Grace;
        call cacheplan_keep_fresh;
    }
}

# This runs after your vcl_deliver, unless that returns.
sub vcl_builtin_deliver {
    call cacheplan_keep_fresh;
}

sub cacheplan_keep_fresh {
    # A copy that has outlived its own lifetime would be stale on arrival. Age stays true, and each
    # lifetime that used to cover the copy's whole stay here is renewed.
    if (!req.http.Cacheplan-Outlived || resp.http.Cache-Control ~ "(?i)(must|proxy)-revalidate") {
        return;
    }
    if (resp.http.Cache-Control ~ "(?i)\bmax-age=\d") {
        set resp.http.Cacheplan-Sent =
            regsub(resp.http.Cache-Control, "(?i).*?\bmax-age=(\d+).*", "\1");
        call cacheplan_renew;
        set resp.http.Cache-Control = regsub(resp.http.Cache-Control, "(?i)\bmax-age=\d+",
            "max-age=" + resp.http.Cacheplan-Sent);
    } else if (std.time(resp.http.Expires, now + 1s) <= now) {
        set resp.http.Cacheplan-Sent = std.integer(duration =
            std.time(resp.http.Expires, now) - std.time(resp.http.Date, now), fallback = 0);
        call cacheplan_renew;
        set resp.http.Expires =
            std.time(resp.http.Date, now) + 1s * std.integer(resp.http.Cacheplan-Sent, 0);
    }
    if (resp.http.Cache-Control ~ "(?i)\bs-maxage=\d") {
        set resp.http.Cacheplan-Sent =
            regsub(resp.http.Cache-Control, "(?i).*?\bs-maxage=(\d+).*", "\1");
        call cacheplan_renew;
        set resp.http.Cache-Control = regsub(resp.http.Cache-Control, "(?i)\bs-maxage=\d+",
            "s-maxage=" + resp.http.Cacheplan-Sent);
    }
    unset resp.http.Cacheplan-Sent;
}

sub cacheplan_renew {
    # Cacheplan-Sent holds a lifetime in seconds. The renewed one runs for as long again from now,
    # but ends with the copy's stay here.
    if (std.duration(resp.http.Cacheplan-Sent + "s", 10y) > obj.age + 1s ||
        std.duration(resp.http.Cacheplan-Sent + "s", 0s) <
            std.duration(req.http.Cacheplan-Outlived, 0s) * 0.98) {
        return;
    }
    if (obj.ttl < 1s) {
        set resp.http.Cacheplan-Sent = std.integer(duration = obj.age + 1s);
    } else if (obj.ttl < std.duration(resp.http.Cacheplan-Sent + "s", 0s)) {
        set resp.http.Cacheplan-Sent = std.integer(duration = obj.age + obj.ttl);
    } else {
        set resp.http.Cacheplan-Sent =
            std.integer(duration = obj.age) + std.integer(resp.http.Cacheplan-Sent, 0);
    }
}

# ---- Fetches ----

sub vcl_backend_fetch {
    if (bereq.is_bgfetch && bereq.http.Cacheplan-Refresh == "failed") {
        return (abandon);
    }
}

sub vcl_backend_response {
    # A 304 comes with the old copy's headers, and another cache may have sent some.
    call cacheplan_forget;
    if (!beresp.was_304) {
        unset beresp.http.Cacheplan-Size;
    }
    # This is provisional, for a vcl_backend_response that returns without calling us.
    if (beresp.http.Vary !~ "(?i)(^|,) *+(?!accept-encoding *(,|$))[^,]") {
        call cacheplan_take_over;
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
    if (beresp.status >= 500 && bereq.http.Cacheplan-Refresh ~ "^early") {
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

# ---- The policy ----
#
# A rule that applies sets Cacheplan-Expiry to its longest age, and Cacheplan-Budget. A VCL number
# has three decimals, so price / weight comes as a fraction.

@RULES@
