# Planned copies have one store, and an ordinary cache has another. Run Varnish 7.0 or later with
# the secret in CACHEPLAN_TOKEN, and these flags:
#
#   varnishd -a :6081 -f /etc/varnish/cacheplan.vcl -s planned=malloc -s ordinary=malloc,@STORE@@LIFETIME@
#
# The ordinary store must evict, and nuke_limit is global. So the planned store is given no size,
# which keeps it from evicting, and the VCL limits it.
@COMMON@
sub cacheplan_ordinary_scope {
    if (req.http.Cacheplan-Scope == "any") {
        set req.http.Cacheplan-Scope =
            "ordinary:" + regsub(req.http.Host.lower(), "@HOST_ENDING@$", "");
        return (restart);
    }
}

sub cacheplan_unplanned_miss {
    # It is fetched into the ordinary store.
}

sub cacheplan_unplanned_response {
    if (!bereq.uncacheable) {
        set beresp.storage = storage.ordinary;
        call cacheplan_trim_vary;
    }
}

sub cacheplan_choose_planned_store {
    if (storage.planned.used_space +
        std.bytes(integer = std.integer(beresp.http.Content-Length, 0)) > @STORE_BYTES@B) {
        return (error(502, "the store is full"));
    }
    set beresp.storage = storage.planned;
}
