# Run Varnish with these flags:
#
#   varnishd -a :6081 -f /etc/varnish/cacheplan.vcl -s malloc,@STORE@
#
# Add -t with the lifetime that answers which state none have today.
@ORIGIN@
@PRICED@
